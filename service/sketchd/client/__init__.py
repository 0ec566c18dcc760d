"""The Python client, over REST and gRPC."""

from sketchd.client.asynchronous import AsyncClient, AsyncRemoteOperator, AsyncRemoteSketch
from sketchd.client.client import Client
from sketchd.client.operators import RemoteOperator
from sketchd.client.sketch import RemoteSketch

__all__ = ["AsyncClient", "AsyncRemoteOperator", "AsyncRemoteSketch", "Client", "RemoteOperator", "RemoteSketch"]
