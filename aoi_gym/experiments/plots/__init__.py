"""The pictures. `style` has what they share, and each other module draws one kind."""
