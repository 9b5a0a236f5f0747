"""Penalties with no exact prox, g(x) + h(Kx). Their prox is a problem of its own, solved on the dual."""
