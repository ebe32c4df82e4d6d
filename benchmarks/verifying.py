"""What `bound(verify=True)` finds on real models, and what it costs.

    python benchmarks/verifying.py FOLDER...

The folders are as for bounds.py. All models run in one process, each with the defaults.
"""

import argparse
import collections
import statistics

import instances
from scaling import timed

import jaxcut


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    instances.add_arguments(parser)
    counts, seconds = collections.Counter(), []
    for row in instances.read(parser.parse_args()):
        model = jaxcut.read(row["file"])
        result, whole = timed(lambda model=model: jaxcut.bound(model, verify=True))
        found = result.verification
        counts.update({found.outcome: 1, "tested": found.tested, "untested": found.untested})
        seconds.append(whole - result.seconds)
        print(row["name"], result.bound, f"{seconds[-1]:.1f} s", found, flush=True)
    print(dict(counts), f"median {statistics.median(seconds):.1f} s, most {max(seconds):.1f} s")


if __name__ == "__main__":
    main()
