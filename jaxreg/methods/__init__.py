"""The public methods: their arguments, default paths and degrees of freedom."""
