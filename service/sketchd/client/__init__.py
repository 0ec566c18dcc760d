"""The Python client, over REST and gRPC."""

from sketchd.client.client import Client
from sketchd.client.sketch import RemoteSketch

__all__ = ["Client", "RemoteSketch"]
