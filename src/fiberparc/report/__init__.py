"""Pictures, drawn without a display, and the HTML page that holds them."""
