"""Tables, plots, drawings of policies and the HTML report.

Names come from users and their files, so every format escapes them: a name never becomes markup.
"""
