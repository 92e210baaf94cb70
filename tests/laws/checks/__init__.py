"""The laws. Each takes a `Trial`, and returns a `Miss`, or None if it has nothing to say of that problem."""

from laws.checks import accuracy, balance, twins

LAWS = (
    twins.restatement,
    twins.warm_start,
    twins.layout,
    twins.restart,
    balance.books,
    balance.reported_books,
    balance.maximum_principle,
    balance.projection,
    accuracy.order,
    accuracy.exact_solution,
    accuracy.known_mean,
    accuracy.step_control,
    twins.generated_kernels,
    twins.species,
)
