# One incident lasts for twenty minutes. The other opens and closes between two scrapes.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: 'sketchd_open_incidents{tenant="acme", sketch="long"}'
        values: "0x9 1x19 0x20"
      - series: 'sketchd_incidents_total{tenant="acme", sketch="long"}'
        values: "0x9 1x40"
      - series: 'sketchd_open_incidents{tenant="acme", sketch="short"}'
        values: "0x50"
      - series: 'sketchd_incidents_total{tenant="acme", sketch="short"}'
        values: "3x9 4x40"
    alert_rule_test:
      - eval_time: 9m
        alertname: SketchIncident
        exp_alerts: []
      - eval_time: 11m
        alertname: SketchIncident
        exp_alerts:
          - exp_labels: {tenant: acme, sketch: long}
            exp_annotations: {summary: An incident in acme/long}
          - exp_labels: {tenant: acme, sketch: short}
            exp_annotations: {summary: An incident in acme/short}
      - eval_time: 25m
        alertname: SketchIncident
        exp_alerts:
          - exp_labels: {tenant: acme, sketch: long}
            exp_annotations: {summary: An incident in acme/long}
      - eval_time: 35m
        alertname: SketchIncident
        exp_alerts: []
