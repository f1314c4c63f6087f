"""How well `vcftrl.auto` trains real models, next to tuned and untuned rivals."""
