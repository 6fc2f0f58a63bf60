"""Programs drawn at random: does any break an identity between its density, scores and draws?"""

import collections
import functools
import signal
import sys

from ..harness import cli
from .grammar import generate


class _OutOfTime(BaseException):
    pass


def outcome(seed, limit):
    from . import identities

    def stop(*_):
        raise _OutOfTime

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, limit)
    try:
        tested = identities.check(generate(seed), seed)
        return {"outcome": "held" if tested else "no finite point", "tested": tested}
    except identities.Broken as broken:
        return {"outcome": f"broke {broken.args[0]}", "how": broken.args[1]}
    except identities.Refused as refusal:
        is_shared = str(refusal).startswith("as by NUTS")
        return {"outcome": "refused, as by NUTS" if is_shared else "refused", "how": str(refusal)}
    except _OutOfTime:
        return {"outcome": "unfinished", "how": f"over {limit} CPU seconds"}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def main():
    parser = cli.parser(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first program")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds for a program")
    parser.add_argument("--label", default="run", help="keeps another version's records apart")
    parser.add_argument("--other", help="test the copy of the package in this folder")
    parser.add_argument("--brief", action="store_true", help="print no failing program")
    options = parser.parse_args()
    sys.path[:0] = [options.other] if options.other else []
    cli.one_quiet_thread()
    outcomes, tested = collections.Counter(), collections.Counter()
    for seed in range(options.first, options.first + options.count):
        compute = functools.partial(outcome, seed, options.limit)
        record = cli.recorded(options, f"program-{seed}-{options.label}", compute)
        outcomes[record["outcome"]] += 1
        tested.update(record.get("tested", ()))
        if "how" in record:
            print(f"# Program {seed}, {record['outcome']}: {record['how'][:300]}", flush=True)
            print(*[generate(seed).source] * (not options.brief), end="")
    for title, counts in (("outcome", outcomes), ("identity that held", tested)):
        print()
        cli.print_row(title, "programs", header=True)
        for row in counts.most_common():
            cli.print_row(*row)


if __name__ == "__main__":
    main()
