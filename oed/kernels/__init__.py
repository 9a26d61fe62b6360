"""The compiled loops of the schemes. They know arrays, and nothing of models or runs."""
