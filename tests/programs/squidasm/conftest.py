from tests.programs.netqasm.conftest import sdk  # noqa: F401
