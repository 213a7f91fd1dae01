"""Tables, plots, policy drawings and the HTML report. In all of them names stay text."""
