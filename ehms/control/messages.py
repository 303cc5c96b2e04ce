"""The released import path of `ehms.plugin.messages`."""

from ehms.plugin.messages import *  # noqa: F403
