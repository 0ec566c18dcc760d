"""Tenants' sketches: the one thing that the front ends call."""

from sketchd.catalog.catalog import Catalog, describe

__all__ = ["Catalog", "describe"]
