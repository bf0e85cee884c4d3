"""The grid: circuits, customer points, power flow and sensitivities. Internal; use `cosim`."""
