# Worker processes on this machine, listening on the loopback interface only.
# The same as --workers 2 --memory-limit 2GB.
kind: local

workers: 2    # processes, each with one thread
memory: 2GB   # for each; leave it out to share the machine's memory equally

# Other users logged in to this machine can reach loopback too. A new key for each run keeps them out.
tls: temporary
