"""Run every benchmark script: each module of this package that has a ``main(quick)``."""

import importlib
import pkgutil
import time

import benchmarks
from benchmarks.harness import run_script


def main(quick: bool) -> None:
    for found in pkgutil.iter_modules(benchmarks.__path__):
        if found.name.startswith("_"):
            continue
        module = importlib.import_module(f"benchmarks.{found.name}")
        if hasattr(module, "main"):
            print(f"\n## {module.__name__}", flush=True)
            start = time.process_time()
            module.main(quick)
            print(f"\n{module.__name__} took {time.process_time() - start:.0f} CPU seconds.")


if __name__ == "__main__":
    run_script(main)
