#!/bin/sh
# Moves running agents to the new binary. It starts none: each needs a node's
# name and a repository first.
set -e

if [ -z "${DPKG_ROOT-}" ] && [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
	systemctl try-restart 'tidemark-agent@*.service' || true
fi
