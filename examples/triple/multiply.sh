#!/bin/sh
# A version: multiplies the two whole numbers on each line, by the method that $1 names.
# While there is a file wrong-ID, the task with that id is off by one.
set -eu

while read -r a b; do
    product=0
    case $1 in
    shell) product=$((a * b)) ;;
    awk) product=$(awk -v a="$a" -v b="$b" 'BEGIN { print a * b }') ;;
    sum)
        while [ "$b" -gt 0 ]; do
            product=$((product + a)) b=$((b - 1))
        done
        ;;
    halving)
        while [ "$b" -gt 0 ]; do
            product=$((product + a * (b % 2))) a=$((a * 2)) b=$((b / 2))
        done
        ;;
    esac
    if [ -e "wrong-$RCODE_TASK_ID" ]; then
        product=$((product + 1))
    fi
    echo "$product"
done
