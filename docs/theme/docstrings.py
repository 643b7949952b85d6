"""A Griffe extension for the API page: `Link` completes its docstring when it is imported."""

import griffe

from dharq_env import Link


class LinkDocstring(griffe.Extension):
    def on_class_instance(self, *, cls, **_):
        if cls.path == "dharq_env.link.Link":
            cls.docstring = griffe.Docstring(Link.__doc__, parent=cls)
