"""The readers of each form of trace. `miniorbit.files.traces` chooses among them."""
