"""Records the problems in a file, or compares them with it. Exits 1 if any differs. Run it on one rank."""

import argparse
import json
import sys
from pathlib import Path

from histories.problems import problems
from histories.records import differences, record


def main():
    parser = argparse.ArgumentParser(prog="python -m histories", description=__doc__)
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", default="", help="the problems whose names hold this text")
    arguments = parser.parse_args()
    chosen = {name: problem for name, problem in problems().items() if arguments.only in name}
    if arguments.action == "record":
        arguments.file.write_text(json.dumps({name: record(problem) for name, problem in chosen.items()}))
        return 0
    old, changed = json.loads(arguments.file.read_text()), 0
    for name, problem in chosen.items():
        if found := differences(old[name], record(problem)) if name in old else ["not recorded"]:
            print(f"{name}: {'; '.join(found)}", flush=True)
            changed += 1
    print(f"{changed} of {len(chosen)} problems changed")
    return int(changed > 0)


if __name__ == "__main__":
    sys.exit(main())
