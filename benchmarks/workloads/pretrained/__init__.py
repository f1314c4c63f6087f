"""Public pretrained models, loaded by name, and their fine-tuning."""
