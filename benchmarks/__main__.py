"""List the benchmark commands, and the registered models."""

import ast
import textwrap
from pathlib import Path

from .models import registry

ROOT = Path(__file__).parent


def commands():
    """Each module that can be run, and what it is for. It is read and not imported, since it may
    need a peer that is not installed."""
    for path in sorted(ROOT.rglob("*.py")):
        source = path.read_text(encoding="utf-8")
        if "\nif __name__ ==" in source and path != Path(__file__):
            parts = path.relative_to(ROOT.parent).with_suffix("").parts
            about = ast.get_docstring(ast.parse(source)).partition("\n\n")[0]
            yield ".".join(parts).removesuffix(".__main__"), about


def main():
    def show(title, text):
        print(title, textwrap.indent(textwrap.fill(text, 96), "    "), sep="\n")

    for module, about in commands():
        show(f"python -m {module}", about)
    print("\nEach takes --help. The models, by suite:")
    for name, suite in sorted(registry.suites().items()):
        show(name, " ".join(suite))


if __name__ == "__main__":
    main()
