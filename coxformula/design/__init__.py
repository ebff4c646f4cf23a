"""From a formula and a table to the arrays of a ``Sample``, and the same for new data.

Start with ``frame.read_rows``, which shows every step. The data pass through five objects:

1. ``BoundFormula`` says which expression is the time, the event, a covariate, and so on.
2. ``EvaluatedRows`` evaluates those expressions, and drops the rows that cannot be used.
3. ``DataSummary`` counts the levels and events, in a form that partitions can add up.
4. ``Design`` holds what was learned from the counts, and turns any rows into arrays.
5. ``ModelFrame`` pairs the design with the arrays of the fitted rows.

``newdata`` applies a design to the data of a prediction. ``survey`` reads a survey's columns, and
``sampling`` says what the weights mean and which rows are independent.
"""
