"""Short summaries of results, shown the same way in a terminal and in a notebook."""

import html


class Summarised:
    """Gives a class its `repr` and its notebook view, from its `summary`."""

    def summary(self) -> dict[str, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        facts = "; ".join(f"{name}: {value}" for name, value in self.summary().items())
        return f"<{type(self).__name__} {facts}>"

    def _repr_html_(self) -> str:
        # The class keeps MathJax from reading a `$` in a user's text.
        rows = "".join(
            f'<tr><th style="text-align:left">{html.escape(name)}</th>'
            f'<td style="text-align:left">{html.escape(value)}</td></tr>'
            for name, value in self.summary().items()
        )
        caption = f"<caption>{type(self).__name__}</caption>"
        return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{rows}</table>'
