"""The nowcasting models. `base` says what each provides."""
