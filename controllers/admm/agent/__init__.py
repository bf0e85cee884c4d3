"""What runs at an EV, in the consensus form and in the sharing form."""
