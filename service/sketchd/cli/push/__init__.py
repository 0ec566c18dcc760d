"""`sketchd push`: sending files so that each row counts once, however they grow, change or rotate.

It may use `arguments` and `results`.
"""
