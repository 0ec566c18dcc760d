"""From an event log to recommendations. Start a server, then: python examples/recommendations.py [URL]"""

import csv
import io
import sys

from sketchd import Client

LOG = """time,user,item
09:00,ann,tent
09:02,ann,stove
09:03,bo,tent
09:05,bo,stove
09:06,bo,lantern
09:09,cy,stove
09:10,cy,lantern
09:12,di,flour
09:13,di,whisk
09:15,ed,flour
09:16,ed,whisk
09:18,ed,cake tin
09:21,flo,whisk
09:22,flo,cake tin
"""
events = list(csv.DictReader(io.StringIO(LOG)))

with Client(*sys.argv[1:], tenant="examples") as client:
    # With no shape, the log's own ids will do, and new users and items can come at any time.
    views = client.create("views", kind="transformed")
    views.push_updates([event["user"] for event in events], [event["item"] for event in events], 1)
    for user in ("ann", "di"):
        print(f"for {user}: {views.recommend(user, n=1).ids[0]}")
    print(f"for a visitor who looks at a whisk: {views.recommend(history=['whisk'], exclude=['flour'], n=1).ids[0]}")
    # Two factors for two interests. A real log wants 20, the default, or more.
    print(f"like tent: {', '.join(sorted(views.similar('tent', n=2, k=2).ids))}")
    views.forget(rows=["flo"])
    print(f"users: {', '.join(views.labels().rows)}")
    views.delete()
