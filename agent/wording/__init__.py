"""Sentences and number formats for people, made when somebody asks for them."""
