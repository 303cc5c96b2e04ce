from ehms.cli import main

main()
