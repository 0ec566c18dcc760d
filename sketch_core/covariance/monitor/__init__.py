"""Scoring each row against those before it, and keeping the alarms and incidents.

`scoring` is the way in. It may use `timelines` and all below that. It loads the compiler, so others import it late.
"""
