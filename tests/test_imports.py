"""Loading the package leaves the interpreter as it was found."""

import gc

import pytest

import cepstral_bayes as cb


@pytest.mark.parametrize("enabled", [True, False])
def test_the_collector_is_left_as_it_was(enabled):
    before = gc.get_threshold(), gc.get_freeze_count()
    try:
        if not enabled:
            gc.disable()
        assert cb.__getattr__("FieldModel").__name__ == "FieldModel"
        assert gc.isenabled() == enabled
        assert (gc.get_threshold(), gc.get_freeze_count()) == before
    finally:
        gc.enable()
