"""Share a run of the whole suite among the cores, if pytest-xdist is installed."""

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    is_whole_suite = config.args_source is not config.ArgsSource.ARGS
    is_unset = getattr(config.option, "numprocesses", 0) is None
    if is_whole_suite and is_unset and not hasattr(config, "workerinput"):
        config.option.numprocesses, config.option.maxprocesses = "auto", 4
