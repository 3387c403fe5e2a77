import subprocess
import sys

import pytest

from tests.dense import ROOT


def run(script, out):
    command = [sys.executable, ROOT / "experiments" / f"{script}.py", "--quick", f"--out={out}"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    return {path.name: path.read_text() for path in out.glob("*.jsonl")}


@pytest.mark.parametrize(
    ("script", "product"),
    [
        ("iterative", "figure1.png"),
        ("products", "figure2.png"),
        ("comparison", "figure4.png"),
        ("generative", "generative.png"),
        ("challenge", "results.jsonl"),
    ],
)
def test_quick_run_succeeds_and_resumes_without_repeating(script, product, tmp_path):
    stored = run(script, tmp_path)
    assert (tmp_path / product).stat().st_size > 0
    assert stored and not any('"failed"' in text for text in stored.values())
    if script == "products":  # the other kind of resuming is the sweep's, which has its own tests
        assert run(script, tmp_path) == stored


def test_claims_are_computed_from_the_committed_results():
    command = [sys.executable, ROOT / "experiments/claims.py", f"--results={ROOT}/docs/results"]
    text = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    ratios = text.partition("FITC / SoD SMSE at equal learning time\n")[2].splitlines()[:4]
    assert [line.split()[0] for line in ratios] == ["synth2:", "synth8:", "kin40k:", "sarcos_ias:"]
    assert all(line.partition(": ")[2] in (ROOT / "docs/paper.md").read_text() for line in ratios)
