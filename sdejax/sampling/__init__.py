"""The interface of a method, and the running of chains. It knows no method."""
