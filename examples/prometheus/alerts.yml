groups:
  - name: sketchd
    rules:
      - alert: SketchIncident
        expr: sketchd_open_incidents > 0 or increase(sketchd_incidents_total[5m]) > 0
        annotations:
          summary: "An incident in {{ $labels.tenant }}/{{ $labels.sketch }}"
