"""Corrections that turn a user's moment function or loss into another."""
