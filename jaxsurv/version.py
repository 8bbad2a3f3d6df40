"""The release. The package takes it from here, so that a checkout runs without installing."""

VERSION = "0.1.0"
