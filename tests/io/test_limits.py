"""Input past a limit is refused by name, and no damage to a file gives anything but a `ValueError`."""

import gzip
import io
import re
import shutil
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from test_smps import CLEAN, by_highs, write

import jaxph
from jaxph._base import limits
from jaxph._cli import main

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"


def test_the_manual_states_every_limit():
    stated = re.findall(r"\| ([\d,]+) \w+ \| `(JAXPH_\w+)`", (ROOT / "docs" / "limits.md").read_text())
    ceilings = [own for own in vars(limits).values() if isinstance(own, limits.Ceiling)]
    assert sorted(stated) == sorted((f"{own.default:,}", own.variable) for own in ceilings)


def many_entries(folder):
    columns = "".join(f" C{k} COST 1\n" for k in range(5000))
    coins = "".join(f" C{k} COST {v} 0.5\n" for k in range(17) for v in (1, 2))
    sure = "".join(f" C{k} COST 3 1\n" for k in range(17, 5000))
    core, time = (
        f"NAME\nROWS\n N COST\nCOLUMNS\n{columns}ENDATA",
        "TIME\nPERIODS\n C0 COST NOW\n C1 COST LATER\nENDATA",
    )
    return write(folder, cor=core, tim=time, sto=f"STOCH\nINDEP DISCRETE\n{coins}{sure}ENDATA")


def huge_array(folder):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)})
    with zipfile.ZipFile(folder / "huge.npz", "w") as archive:
        archive.writestr("header.npy", header.getvalue())
    return folder / "huge.npz"


PAST = {
    "FILE_BYTES": lambda f: jaxph.read_smps(write(f, cor=gzip.compress(b"* \n" * 10**6) * 1000)),
    "LINE_BYTES": lambda f: jaxph.read_smps(write(f, cor=gzip.compress(b"x" * 10**6) * 300)),
    "DIGITS": lambda f: jaxph.read_smps(write(f, sto=CLEAN["sto"].replace("0.6", "0." + "6" * 40_000 + "x"))),
    "ENTRIES": lambda f: jaxph.read_smps(many_entries(f)),
    "SCENARIOS": lambda f: jaxph.read_smps(write(f), sample=10**8),
    "SAVED_BYTES": lambda f: jaxph.load(huge_array(f)),
    "LEVELS": lambda f: jaxph.risk.Spectral.power(2, levels=10**9),
}


@pytest.mark.parametrize("name", PAST)
def test_past_a_limit(name, tmp_path):
    tracemalloc.start()
    try:
        with pytest.raises(
            ValueError, match=f"over the limit of.*set the environment variable JAXPH_MAX_{name}"
        ):
            PAST[name](tmp_path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_limit_can_be_moved(monkeypatch):
    monkeypatch.setenv("JAXPH_MAX_FILE_BYTES", "1e2")
    with pytest.raises(ValueError, match="limit of 100 bytes"):
        jaxph.read_smps(DATA / "depot")


def test_a_long_measure_and_an_escape_code(tmp_path, capsys):
    assert main(["example", "farmer", "--risk", "+".join(["mean"] * 900)]) == 2
    assert "JAXPH_MAX_NESTING" in capsys.readouterr().err
    assert main(["solve", str(write(tmp_path, sto="STOCH\nINDEP \x1b[2J\nENDATA"))]) == 2
    assert "\x1b" not in (shown := capsys.readouterr().err) and r"\x1b" in shown


def test_a_huge_stranger_is_not_read(tmp_path):
    (write(tmp_path) / "depot.sto").rename(tmp_path / "depot.random")
    with open(tmp_path / "dump.bin", "wb") as file:
        file.truncate(10**11)
    assert jaxph.read_smps(tmp_path).num_scenarios == jaxph.read_smps(DATA / "depot").num_scenarios


def test_strays_comments_and_the_spelling_of_periods(tmp_path):
    expected = by_highs(jaxph.read_smps(DATA / "depot"), tmp_path)
    (folder := tmp_path / "odd").mkdir()
    core = CLEAN["cor"].replace("RUSH", "$RUSH")
    core = re.sub(r"^( .*)", r"\1  $why 3", core, flags=re.MULTILINE)
    stoch = CLEAN["sto"].replace("RUSH", "$RUSH").replace("SOON", "Stage 1").replace("LAST", "stage_2")
    time = CLEAN["tim"].replace("RUSH", "$RUSH").replace("SOON", "\tStage 1").replace("LAST", "Stage 2")
    write(folder, cor=core, tim=time, sto=stoch)
    (folder / "depot.sto").rename(folder / "depot-4.sce")
    for stray in ("depot.cor~", "depot.sto~", "depot.tim.bak"):
        (folder / stray).write_text("an old version")
    shutil.copy(tmp_path / "extensive.mps", folder / "depot-4.mps")
    for path in (folder, folder / "depot-4.sce"):
        assert by_highs(jaxph.read_smps(path), tmp_path) == pytest.approx(expected)


WORDS = [
    b"-1",
    b"0",
    b"1e400",
    b"nan",
    b"inf",
    b"$",
    b"\x00",
    b"\xff\xfe",
    b"ENDATA",
    b"RHS",
    b"SC",
    b"BL",
    b"[",
    b"null",
]


def mutated(data, rng):
    pieces = re.split(rb"(\s+)", data) if rng.random() < 0.6 else data.splitlines(keepends=True)
    for _ in range(rng.integers(1, 4)):
        i, j = rng.integers(len(pieces), size=2)
        pieces[i] = [b"", pieces[j], pieces[i] * 2, rng.choice(WORDS), rng.bytes(2)][rng.integers(5)]
    return b"".join(pieces)[: None if rng.random() < 0.95 else rng.integers(len(data))]


READERS = {
    "mps": ("bakery", "*.[mj]*", jaxph.read_scenarios),
    "lp": ("tank", "*.[lj]*", jaxph.read_scenarios),
    "saved": (".", "solution-v1.npz", lambda folder: jaxph.load(folder / "solution-v1.npz")),
}


@pytest.mark.parametrize("count", [150, pytest.param(1500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", READERS)
def test_mutations(kind, count, tmp_path):
    name, pattern, read = READERS[kind]
    files = [Path(shutil.copy(own, tmp_path)) for own in sorted((DATA / name).glob(pattern))]
    rng, refused = np.random.default_rng(count), 0
    for _ in range(count):
        whole = (file := files[rng.integers(len(files))]).read_bytes()
        file.write_bytes(mutated(whole, rng))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                assert isinstance(read(tmp_path), jaxph.Problem | jaxph.Solution)
            except ValueError as error:
                assert str(tmp_path) in str(error)
                refused += 1
        file.write_bytes(whole)
    assert 0 < refused < count or kind == "saved"  # whose checksums catch nearly all
