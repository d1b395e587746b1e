"""Static condensation: eliminating each coarse element's interior, and recovering it."""
