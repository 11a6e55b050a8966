"""Other libraries' models, behind the methods that scorers and displays call on ours."""
