"""`fit`, `finetune` and `evaluate`, and the one loop that trains."""
