"""Ways in from other libraries: optax, and JAXopt."""
