import json

import pytest

from sk_portmanteau.cli.main import main


@pytest.fixture
def run(tmp_path, capsys):
    """Check a file with this content; return the status, and the report or else the error."""

    def run(content, *flags):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        status = main(["check", str(path), "--json", *flags])
        out, err = capsys.readouterr()
        return status, json.loads(out) if out else err

    return run
