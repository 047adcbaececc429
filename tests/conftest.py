"""Keep the default run short: leave out the slow tests, and share it among the cores.

`-m slow` runs the tests that it leaves out. A file or folder that is named on the
command line runs whole, and in one process.
"""

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    if config.args_source is config.ArgsSource.ARGS:
        return
    config.option.markexpr = config.option.markexpr or "not slow"
    is_unset = getattr(config.option, "numprocesses", 0) is None  # 0 without xdist
    if is_unset and not hasattr(config, "workerinput"):
        config.option.numprocesses, config.option.maxprocesses = "auto", 4
