"""What every layer needs in order to talk to the user.

``messages``
    Warnings, the wording that errors share, and checks of simple arguments.
``limits``
    The size limits that are checked before large allocations.
``tables``
    Summaries as text, HTML, LaTeX and CSV.
``pictures``
    The data that a plot of curves draws.
``types``
    Type aliases.
"""
