"""Progress through many tasks: a bar where one can be seen, and otherwise lines."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec


@contextmanager
def progress(
    task: str, total: int, verbose: int
) -> Iterator[Callable[[int, str], None]]:
    """Yield a function that takes the number of tasks done, and a remark."""
    # A program without a console, as under pythonw, has None for its streams.
    terminal = getattr(sys.stderr, "isatty", bool)()
    watched = sys.stderr is not None and (terminal or "ipykernel" in sys.modules)
    if not verbose:
        yield lambda done, remark: None
    elif not (watched and find_spec("tqdm")):
        yield lambda done, remark: print(f"{task} {done} of {total}  {remark}")
    else:
        from tqdm.auto import tqdm

        with tqdm(total=total, unit=task) as bar:

            def report(done: int, remark: str) -> None:
                bar.set_postfix_str(remark, refresh=False)
                bar.update(done - bar.n)

            yield report
