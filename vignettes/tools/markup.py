"""Small pieces of Markdown."""

import re


def fenced(language: str, text: str) -> str:
    return f"```{language}\n{text.rstrip()}\n```"


def escaped(text: str) -> str:
    """Escape what Markdown would act on, outside code spans."""
    return re.sub(r"(`[^`]*`)|[*<~$]", lambda m: m[1] or f"\\{m[0]}", text.strip())
