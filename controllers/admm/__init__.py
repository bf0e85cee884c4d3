"""The negotiation: agents, the operator, and the messages between them."""
