"""`help()` on a public name is enough to call it."""

import doctest
import inspect
from importlib import import_module

import pytest

import sketch_core
import sketchd
from tools.write_reference import PAGE, members_of, page, parameters_of, public_objects

PUBLIC = dict(public_objects())


def test_every_export_is_in_the_reference():
    exported = {
        getattr(module, name) for module in (sketch_core, sketchd) for name in module.__all__ if name != "KINDS"
    }
    assert exported <= set(PUBLIC.values())
    assert PAGE.read_text() == page(), "run `make reference`"


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_each_parameter(name):
    documented = PUBLIC[name]
    is_error = inspect.isclass(documented) and issubclass(documented, Exception)
    for member_name, member in [(name, documented), *members_of(documented)]:
        if member_name.endswith("_request"):  # scikit-learn's own
            continue
        text = inspect.getdoc(member)
        assert text, member_name
        unnamed = [parameter.name for parameter in parameters_of(member) if f"`{parameter.name}`" not in text]
        assert is_error or not unnamed, member_name


@pytest.mark.parametrize("name", ["client", "sketch", "operators", "asynchronous"])
def test_the_clients_examples(server, client, name):
    module = import_module(f"sketchd.client.{name}")
    failed, attempted = doctest.testmod(module, extraglobs={"url": server.url, "client": client})
    assert attempted and not failed
