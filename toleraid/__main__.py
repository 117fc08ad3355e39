from toleraid.cli import main

main()
