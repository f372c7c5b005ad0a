"""What all saved files share: safe writing, versions, and the records of models and systems."""
