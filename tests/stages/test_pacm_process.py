"""How a fit lives in its process: imports, threads, signals, forks and memory."""

import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")
PRELUDE = f"""
import os, sys, threading, warnings
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
import numpy as np
import pacm
from stages.population import wide
warnings.simplefilter("ignore")
"""
# A deadline for a hang, far beyond what any of these needs.
PATIENCE = 120


def command(code, prelude=PRELUDE):
    return [sys.executable, "-c", prelude + textwrap.dedent(code)]


def run(*arguments):
    done = subprocess.run(command(*arguments), capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr


def test_importing_pacm_does_not_import_pandas():
    run("import sys, pacm; assert not {'pandas', 'scipy'} & set(sys.modules)", "")


def test_the_gil_is_released():
    # With switching off, the other thread runs only while the native fit lets it.
    run("""
    import time
    model, rows = wide(10, 100, 500)
    inside, seen = False, set()

    def follow(frame, event, argument):
        global inside
        if frame.f_code.co_name == "solve":
            inside = {"call": True, "return": False}.get(event, inside)

    def watch():
        while True:
            time.sleep(0.0002)
            seen.add(inside and method)

    sys.setswitchinterval(1000)
    threading.Thread(target=watch, daemon=True).start()
    sys.setprofile(follow)
    for method in ("wpacm", "pacm", "pls"):
        for attempt in range(50):
            if method not in seen:
                pacm.fit(model, rows, method=method, threads=1)
        assert method in seen, method
    """)


# Far too long to finish before the signal, on any machine.
LONG_FITS = {
    "wpacm": "pacm.fit(model, rows, bootstrap=100_000, threads=1)",
    "fiml": 'pacm.fit(model, holed, method="ml", missing="fiml", bootstrap=100_000, threads=1)',
}


@posix
@pytest.mark.parametrize("kind", LONG_FITS)
def test_ctrl_c_stops_a_long_fit_and_the_next_one_works(kind):
    code = f"""
    import signal
    signal.signal(signal.SIGINT, signal.default_int_handler)
    model, rows = wide(6, 20, 2000)
    holed = rows.mask(np.random.default_rng(0).random(rows.shape) < 0.1)
    before = pacm.fit(model, rows).estimates
    try:
        print("started", flush=True)
        {LONG_FITS[kind]}
        print("finished")
    except KeyboardInterrupt:
        print("interrupted")
    assert pacm.fit(model, rows).estimates.equals(before)
    """
    with subprocess.Popen(command(code), stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "started\n"
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(0.3)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=PATIENCE)[0] == "interrupted\n"
            assert child.returncode == 0
        finally:
            child.kill()


@posix
def test_fit_fork_fit():
    run("""
    import signal
    model, rows = wide(8, 100, 600)

    def fits():
        found = [pacm.fit(model, rows, method=m, threads=2) for m in ("wpacm", "pacm", "pls")]
        found.append(pacm.fit("f =~ x0 + x1 + x2", rows, method="ml", bootstrap=20, seed=1))
        return np.concatenate([fit.estimates["est"] for fit in found])

    before = fits()
    if (child := os.fork()) == 0:
        signal.alarm(100)
        os._exit(0 if np.allclose(fits(), before) else 1)
    assert os.waitpid(child, 0)[1] == 0
    assert np.allclose(fits(), before)
    """)


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak resident size")
def test_a_million_float32_rows_are_not_copied():
    run("""
    def peak():
        status = open("/proc/self/status").read()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])

    model, small = wide(3, 8, 1000)
    rows = np.tile(small.to_numpy(np.float32), (1000, 1))
    methods = {"wpacm": model, "pacm": model, "ml": model, "pls": model, "ols": "x0 ~ x1 + x2"}
    for method, text in methods.items():
        pacm.fit(text, small, method=method).estimates
        before = peak()
        pacm.fit(text, rows, names=list(small), method=method, threads=2).estimates
        assert peak() - before < rows.nbytes / 3, (method, peak() - before)
    """)
