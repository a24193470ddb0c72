from fracevent_cli.cli.main import main

main()
