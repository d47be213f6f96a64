"""What every other package may use: errors, safe writes, progress, hosts, plugins and XLA."""
