"""From a source and a request to a model: what can run, and what `auto` takes."""
