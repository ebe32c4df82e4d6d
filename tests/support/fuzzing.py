"""Give every reader mutated copies of our own files, under caps on time and memory.

    python tests/support/fuzzing.py COUNT [--seed N] [--bound]

Each file must give a result, or an error of one line that names it. With --bound, every model that
is read also goes through `jaxcut bound --verify`. It needs Linux.
"""

import argparse
import collections
import contextlib
import faulthandler
import gzip
import io
import random
import re
import resource
import sys
import tempfile
import traceback
import warnings
import zipfile
from pathlib import Path

from nl_samples import FORMS

import jaxcut
from jaxcut import _cli
from jaxcut.learning import Policy

# The seconds to read a file and to bound it, compiling included, and the process's bytes.
READING, BOUNDING, MEMORY = 5, 180, 4 * 2**30
ORDERS = b"L= 10\nm= 3\n3 4\n4.5 2\n7 11\n"
POLICY = Path(__file__).with_name("policy_format_1.npz").read_bytes()
WHOLE = "0 1 2 -1 3 7 54 255 1000000 9999999 2147483648 99999999999999999999"
OTHERS = "-0 0.5 1e12 -1e12 1e-12 1e20 1e308 -1e308 1e999 5e-324 1D3 nan inf 0x10 1_0 1,5 ٣ é \0 #"
WORDS = f"{WHOLE} {OTHERS}".encode().split()


def mutated(rng, data):
    """One edit to the bytes, the numbers or the lines."""
    lines, numbers = data.splitlines(True) or [b""], [*re.finditer(rb"-?\d[\d.e-]*", data)]
    (i, j), (a, b) = (rng.choices(range(len(x)), k=2) for x in (lines, data or b" "))
    match rng.randrange(12):
        case 0 | 1 | 2 | 3 if numbers:
            start, end = rng.choice(numbers).span()
            other = rng.choice(WORDS) if rng.random() < 0.7 else rng.choice(numbers)[0]
            return data[:start] + other + data[end:]
        case 4:
            return data[:a] + rng.choice([b"\xff\xff\xff\x7f", rng.randbytes(4)]) + data[a + 4 :]
        case 5:
            return data[:a] + (data[b:] if rng.random() < 0.5 else b"")
        case 6:
            return data[:a] + rng.choice(WORDS) * rng.choice([1, 1, 5000]) + data[a:]
        case 7:
            lines[i], lines[j] = lines[j], lines[i]
        case 8:
            lines[i] *= rng.choice([0, 0, 2, 2, 3000]) if len(lines[i]) < 1000 else 0
        case 9:
            lines[i] = lines[j]
        case _:
            return data[:a] + rng.randbytes(1) + data[a + 1 :]
    return b"".join(lines)


def in_archive(edit, data, rng):
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        chosen = rng.choice(old.namelist())
        for name in old.namelist():
            head, rest = old.read(name)[:160], old.read(name)[160:]
            new.writestr(name, (edit(head) if name == chosen else head) + rest)
    return out.getvalue()


def drawn(rng):
    """A kind, and the files of one case. The first is the one to open."""

    def edit(data):
        for _ in range(rng.choice([1, 1, 1, 2, 5])):
            data = mutated(rng, data)
        return data

    example = jaxcut.examples.path(rng.choice(jaxcut.examples.NAMES))
    text = rng.choice([example.read_bytes()] * 3 + [FORMS["text"]])
    match kind := rng.choice(["text"] * 4 + ["binary"] * 2 + ["gzip", "names", "policy", "orders"]):
        case "text":
            return kind, {"m.nl": edit(text)}
        case "binary":
            return kind, {"m.nl": edit(FORMS[rng.choice(["little-endian", "big-endian"])])}
        case "gzip":
            packed = edit(gzip.compress(text, mtime=0)), gzip.compress(edit(text))
            return kind, {"m.nl.gz": rng.choice(packed)}
        case "names":
            suffix = rng.choice([".col", ".row"])
            names = edit(example.with_suffix(suffix).read_bytes())
            return kind, {"m.nl": example.read_bytes(), f"m{suffix}": names}
        case "policy":
            return kind, {"m.npz": rng.choice([edit(POLICY), in_archive(edit, POLICY, rng)])}
    return kind, {"m.txt": edit(ORDERS)}


def outcome(kind, file, bounds):
    read = {"policy": Policy.load, "orders": jaxcut.examples.cutting_stock}.get(kind, jaxcut.read)
    faulthandler.dump_traceback_later(READING, exit=True)
    try:
        read(file)
    except ValueError as error:
        assert kind == "policy" or isinstance(error, jaxcut.ModelError)
        assert str(file.parent) in str(error) and len(str(error).splitlines()) == 1
        assert len(str(error)) < 500
        return "refused"
    if not bounds or read is not jaxcut.read:
        return "read"
    faulthandler.dump_traceback_later(BOUNDING, exit=True)
    with contextlib.redirect_stdout(out := io.StringIO()), contextlib.redirect_stderr(out):
        status = _cli.main(["bound", str(file), "--verify", "--effort", "0.1"])
    report = out.getvalue()
    assert status != 1 and not re.search("bound: nan|machine's memory", report), report
    return "refused by bound" if status else "bounded"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int)
    parser.add_argument("--seed", type=int, default=0, help="that of the first file")
    parser.add_argument("--bound", action="store_true")
    options, counts = parser.parse_args(), collections.Counter()
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    warnings.simplefilter("error")
    for seed in range(options.seed, options.seed + options.count):
        kind, files = drawn(random.Random(seed))
        with tempfile.TemporaryDirectory(prefix=f"seed {seed} ") as folder:
            for name, content in files.items():
                Path(folder, name).write_bytes(content)
            try:
                counts[kind, outcome(kind, Path(folder, next(iter(files))), options.bound)] += 1
            except Exception:
                counts[kind, "FAILED"] += 1
                print(f"seed {seed}: {traceback.format_exc()[-3000:]}", flush=True)
    faulthandler.cancel_dump_traceback_later()
    for (kind, result), count in sorted(counts.items()):
        print(f"{kind}, {result}: {count}")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    return any(result == "FAILED" for _, result in counts)


if __name__ == "__main__":
    sys.exit(main())
